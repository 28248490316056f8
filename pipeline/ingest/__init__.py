"""Raw logs to ordered, sessionized events. DataFrame in, DataFrame out."""
