name: t
streams:
  s:
    timezone: Europe/Rome
    fields:
      id: int
      f: float
      d: decimal(30,4)
      state: text
      tags: list
      colour: {type: text, from: [attrs.colour]}
      seen: timestamp
      ends: date
