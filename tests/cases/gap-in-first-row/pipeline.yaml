name: t
streams:
  s:
    fields:
      name: text
      dept: text
      hours: int
