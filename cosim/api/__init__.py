"""The calls that users' scripts make, apart from the workflows."""
