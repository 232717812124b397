"""The clock rule and the transport that carries blocks between ranks."""
