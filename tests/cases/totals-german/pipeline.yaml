name: t
streams:
  s:
    fields:
      kostenstelle: text
      stunden: float
      amount: {type: "decimal(10,2)", from: [Betrag]}
