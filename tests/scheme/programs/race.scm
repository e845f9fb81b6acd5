;;; Threads that race, with no lock. Whatever a thread reads must be whole, however soon it is unlinked.
(import (scheme base) (scheme write) (scheme process-context) (srfi 18))

(define scale (if (pair? (cdr (command-line))) (string->number (cadr (command-line))) 1))

(define-record-type sealed (seal items) sealed? (items sealed-items))

(define (fresh n) (seal (list n (vector n (number->string n)) (inexact n))))
(define cells (vector-map fresh (make-vector 4 0)))
(define shared (list (fresh 0) (fresh 0)))
(define global (fresh 0))

;; It allocates between loading a part and using it.
(define (whole? sealed)
  (let* ((items (sealed-items sealed)) (parts (cadr items)) (n (length (make-list 5 items))))
    (and (= n 5)
         (equal? (vector-ref parts 1) (number->string (car items)))
         (= (vector-ref parts 0) (list-ref items 2)))))

(define (race id)
  (lambda ()
    (do ((i 0 (+ i 1))
         (good 0 (if (and (whole? (vector-ref cells (modulo (+ i id) 4)))
                          (whole? global)
                          (whole? (car (reverse shared)))
                          (whole? (cadr (append shared '()))))
                     (+ good 1)
                     good)))
        ((= i (* 1000 scale)) good)
      (vector-set! cells (modulo i 4) (fresh i))
      (set-cdr! shared (list (fresh i)))
      (set! global (fresh i)))))

(write (map thread-join! (map (lambda (id) (thread-start! (make-thread (race id)))) '(0 1 2))))
(newline)
