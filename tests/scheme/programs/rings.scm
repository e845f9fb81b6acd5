;;; Cycles: doubly linked rings, which live for a while in a table and then die whole.
(import (scheme base) (scheme write) (scheme process-context))

(define scale (if (pair? (cdr (command-line))) (string->number (cadr (command-line))) 1))

(define-record-type link (make-link value) link?
  (value link-value) (next link-next set-link-next!) (previous link-previous set-link-previous!))

(define (connect! a b) (set-link-next! a b) (set-link-previous! b a))

(define (make-ring size)
  (let ((first (make-link 0)))
    (do ((i 1 (+ i 1)) (last first (let ((link (make-link i))) (connect! last link) link)))
        ((= i size) (connect! last first) first))))

;; Takes out every third link, `count` times, and gives the link after.
(define (thin ring count)
  (if (= count 0)
      ring
      (let ((victim (link-next (link-next ring))))
        (connect! (link-previous victim) (link-next victim))
        (thin (link-next victim) (- count 1)))))

(define recent (make-vector 16 #f))

(do ((round 0 (+ round 1))
     (sum 0 (let ((ring (thin (make-ring (+ 40 (modulo round 23))) 20)))
              (when (= (modulo round 8) 0) (vector-set! recent (modulo (quotient round 8) 16) ring))
              (+ sum (link-value ring)))))
    ((= round (* 400 scale)) (write sum) (newline)))
