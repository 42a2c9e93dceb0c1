name: t
streams:
  s:
    fields:
      id: int
      username: text
