"""The multitype birth-death process, or Markovian binary tree: its density and simulator."""
