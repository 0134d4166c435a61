"""The processes that runs start, which never outlive their campaign."""
