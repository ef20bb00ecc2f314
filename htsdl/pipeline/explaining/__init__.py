"""Why a forecast is what it is, and which nodes a person should look at."""
