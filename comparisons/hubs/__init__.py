"""Submissions to forecast hubs in the hubverse layout."""
