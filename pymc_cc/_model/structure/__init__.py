"""What the graph proves about a posterior: its groups, chains, regressions and symmetries."""
