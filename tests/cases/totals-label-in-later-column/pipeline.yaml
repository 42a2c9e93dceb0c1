name: t
streams:
  s:
    fields:
      ref: text
      libelle: text
      prix: decimal(8,2)
      amount: {type: "decimal(10,2)", from: [Montant]}
