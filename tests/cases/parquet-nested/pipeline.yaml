name: t
streams:
  s:
    fields:
      id: int
      kind: text
      tags: list
      site_city: text
      lat: {type: float, from: [site.geo.lat]}
      colour: {type: text, from: [attrs.colour]}
      sku: {type: text, from: [items.0.sku]}
