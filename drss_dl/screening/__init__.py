"""The screening rules, their certificates, and the audit."""
