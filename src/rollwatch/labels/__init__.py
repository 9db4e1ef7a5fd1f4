"""From people's scores and the bot's rules to one truth per deployment."""
