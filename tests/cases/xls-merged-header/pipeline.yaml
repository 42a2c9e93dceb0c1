name: t
streams:
  s:
    fields:
      id: int
      q1_units: int
      q1_revenue: decimal(10,2)
      q2_units: int
      q2_revenue: decimal(10,2)
