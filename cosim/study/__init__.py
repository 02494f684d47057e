"""What a study is: settings, grid data, units and communication graph."""
