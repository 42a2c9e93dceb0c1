name: t
streams:
  s:
    fields:
      id: int
      city: text
