name: t
streams:
  s:
    fields:
      id: int
      dob: date
      matures: date
