"""The one job that shards, shows, stores and resumes measurements."""
