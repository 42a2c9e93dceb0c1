name: t
streams:
  s:
    fields:
      station: text
      rain: float
