"""Learning methods: what each does between trials."""
