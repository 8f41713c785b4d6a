"""The treed GP on a GPU: `make gpu`."""
