"""What users do after a fit."""
