"""Update rules, step sizes and the theorem's constants."""
