name: t
streams:
  s:
    fields:
      nr: int
      geburtsdatum: {type: date, format: "%d.%m.%y"}
