"""What is to be estimated, and from what: frozen types that know no file and no solver."""
