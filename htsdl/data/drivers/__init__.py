"""What is known in advance: covariates and holidays.

A covariate's kind is inferred as follows, unless it is stated.

- `flag`: Zeros and ones, yes and no, or shares that are mostly zero. Where all the filled cells are 1, the empty ones
    are 0.
- `price`: A column named like one, such as `sell_price` or `Preis`, but not `price_change`. A price of zero or less is
    an error; leave it empty if it is unknown. Where over a fifth are, the column is a `number`, with a warning.
- `text`: Names, such as an event's or a kind of promotion, up to 2,000. The most common is the ordinary day. Empty,
    `none` and `-` are one name.
- `number`: Anything else.

Its rule gives a parent's value, and fills an absent row.

- `size` (the default): The mean of its bottom series, weighted by their size. An absent row takes the value before it,
    or for a text the ordinary day.
- `mean`, `min`: Their plain mean or least. An absent row takes the value before it.
- `sum`, `max`: Their sum or greatest. An absent row is zero, which suits amounts and flags. Under these a price must be
    stated.

Columns that run on past the target's last value are offered as covariates in a warning, and are used only once named.
If all but one of the columns of numbers run on, that one is the target, and its history ends where it stops.
"""
