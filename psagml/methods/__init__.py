"""Design methods: each joins the model to an optimizer."""
