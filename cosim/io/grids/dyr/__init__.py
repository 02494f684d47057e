"""Reading a PSS/E dyr file, and choosing the model that runs each record."""
