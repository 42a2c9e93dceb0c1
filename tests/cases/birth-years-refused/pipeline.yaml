name: t
streams:
  s:
    fields:
      member: int
      date_of_birth: date
