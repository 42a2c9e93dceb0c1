name: t
streams:
  s:
    fields:
      shop: {type: text, from: [店舗]}
      qty: {type: int, from: [数量]}
      amount: {type: int, from: [金額]}
