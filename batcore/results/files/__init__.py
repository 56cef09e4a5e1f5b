"""The layouts of a saved result. They work on a `Record`, which `Result` builds on."""
