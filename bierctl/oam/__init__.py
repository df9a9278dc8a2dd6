"""Ping, trace and S-BFD as pure logic: bytes, tables and the time go in; bytes and deadlines come out."""
