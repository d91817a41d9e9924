"""Where pixels stay until they are asked for: in files, in arrays on disk, in parquet cells."""
