# yaml-language-server: $schema=../../schemas/pipeline.schema.json
# Running totals, whose lake table is one partition.
name: bench

streams:
  payments:
    key: account
    fields:
      account: {type: text, required: true}
      amount: {type: int, required: true}
    lake: false

windows:
  totals:
    from: payments
    running: true
    by: [account]
    select:
      total: sum(amount)
      payments: count(*)
