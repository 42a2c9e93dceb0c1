name: t
streams:
  s:
    fields:
      team: text
      mon: int
      tue: int
      wed: int
      thu: int
