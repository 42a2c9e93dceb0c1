name: t
streams:
  s:
    fields:
      opens: text
      closes: text
      pause: text
