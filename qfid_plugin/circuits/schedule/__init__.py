"""A circuit's gates as pulses and in time. A front end fills a `Timetable`; the rest reads it."""
