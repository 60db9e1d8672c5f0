"""Our models beside their peers: the studies behind results/downstream.md."""
