"""Tables in, panels out: readers, calendars, simulators and the example."""
