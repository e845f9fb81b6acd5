;;; Merge sort of lists, with closures for the order.
(import (scheme base) (scheme write) (scheme process-context))

(define scale (if (pair? (cdr (command-line))) (string->number (cadr (command-line))) 1))

(define (random-list seed count)
  (let next ((seed seed) (count count) (result '()))
    (if (= count 0)
        result
        (next (modulo (+ (* seed 1103515245) 12345) 2147483648) (- count 1) (cons (quotient seed 4096) result)))))

(define (merge-lists a b before?)
  (cond ((null? a) b)
        ((null? b) a)
        ((before? (car b) (car a)) (cons (car b) (merge-lists a (cdr b) before?)))
        (else (cons (car a) (merge-lists (cdr a) b before?)))))

(define (sort-list items before?)
  (if (or (null? items) (null? (cdr items)))
      items
      (let split ((rest items) (a '()) (b '()))
        (if (null? rest)
            (merge-lists (sort-list a before?) (sort-list b before?) before?)
            (split (cdr rest) b (cons (car rest) a))))))

(define (checksum items)
  (let next ((rest items) (sum 0))
    (if (null? rest) sum (next (cdr rest) (modulo (+ (* sum 31) (car rest)) 1000003)))))

(do ((round 0 (+ round 1))
     (sum 0 (+ sum (checksum (sort-list (random-list round 2000) (lambda (a b) (< (+ a round) (+ b round))))))))
    ((= round (* 2 scale)) (write sum) (newline)))
