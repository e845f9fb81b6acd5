;;; For include-ci.
'FOLDED
