;;; The examples of Joisha's paper. `run figures` reads their IR.
(import (scheme base) (scheme write))

(define-record-type table (make-table buckets) table? (buckets table-buckets))
(define-record-type entry (make-entry value next) entry? (value entry-value) (next entry-next))

;; Every field on the way from z is read-only, so z subsumes x, y and w.
(define (figure-6 f z)
  (let ((x (table-buckets z)))
    (do ((i 0 (+ i 1))) ((= i (vector-length x)))
      (let walk ((y (vector-ref x i)))
        (when y
          (let ((w (entry-value y)))
            (f w)
            (f w)
            (walk (entry-next y))))))))

;; The same walk on fields that any thread may change.
(define-record-type cell (make-cell next) cell? (next cell-next set-cell-next!))
(define (figure-6-mutable f z)
  (let walk ((y (cell-next z)))
    (when y
      (f z)
      (walk (cell-next y)))))

;; p may overwrite x while y is live, so x does not subsume y.
(define (figure-2 store-through z)
  (let* ((x (list 'first)) (p (lambda (value) (set! x value))) (y x))
    (store-through p z)
    (collect-garbage)
    (list x y)))

;; The retain of x must not cancel with its last release, since x is used after y has died.
(define (figure-10 use)
  (let* ((x (list 'second)) (y x))
    (use y)
    (collect-garbage)
    (use x)))

(figure-6 write (make-table (vector (make-entry (list 1) (make-entry (list 2) #f)) #f)))
(figure-6-mutable (lambda (z) (set-cell-next! z #f) (collect-garbage)) (make-cell (make-cell (make-cell #f))))
(write (figure-2 (lambda (p z) (p z)) 'other))
(figure-10 write)
(newline)
