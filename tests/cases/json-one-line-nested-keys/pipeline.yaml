name: t
streams:
  s:
    fields:
      shipment_id: int
      shipment_weight: float
