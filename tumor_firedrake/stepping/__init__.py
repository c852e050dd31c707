"""The forward time loop. docs/architecture.md follows one step through it."""
