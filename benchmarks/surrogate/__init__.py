"""The treed GP beside R's tgp and a plain GP: its accuracy, its speed and its proofs."""
