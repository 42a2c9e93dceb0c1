name: t
streams:
  s:
    fields:
      id: int
      qty: int
