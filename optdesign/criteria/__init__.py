"""The public criteria. Each only puts together a model, a belief and a measure."""
