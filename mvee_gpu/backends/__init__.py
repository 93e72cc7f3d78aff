"""Whatever touches all n points. Algorithms see only `protocol`."""
