"""The model of a correlator, and the arithmetic behind it. Plain arrays only."""
