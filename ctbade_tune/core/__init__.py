"""What a study is made of, with no I/O."""
