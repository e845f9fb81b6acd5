;;; Binary trees that die young, beside one that lives long.
(import (scheme base) (scheme write) (scheme process-context))

(define scale (if (pair? (cdr (command-line))) (string->number (cadr (command-line))) 1))

(define-record-type node (make-node left right) node? (left node-left) (right node-right))

(define (build depth)
  (if (= depth 0) (make-node #f #f) (make-node (build (- depth 1)) (build (- depth 1)))))

(define (size tree)
  (if (node-left tree) (+ 1 (size (node-left tree)) (size (node-right tree))) 1))

(define old (build 12))

(do ((depth 4 (+ depth 4))) ((> depth 12))
  (do ((round 0 (+ round 1)) (total 0 (+ total (size (build depth)))))
      ((= round (* scale (expt 2 (- 13 depth)))) (write (list depth total)) (newline))))
(write (size old))
(newline)
