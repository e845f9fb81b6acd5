;;; Generators made of continuations, and recursion deep enough to leave the stack.
(import (scheme base) (scheme write) (scheme process-context))

(define scale (if (pair? (cdr (command-line))) (string->number (cadr (command-line))) 1))

(define (leaves tree)
  (define return #f)
  (define resume #f)
  (define (walk tree)
    (cond ((pair? tree) (walk (car tree)) (walk (cdr tree)))
          ((not (null? tree)) (call/cc (lambda (k) (set! resume k) (return tree))))))
  (lambda ()
    (call/cc (lambda (k)
               (set! return k)
               (if resume (resume #f) (begin (walk tree) (return 'done)))))))

(define (comb from to) (if (= from to) '() (cons (list from) (comb (+ from 1) to))))
(define (bush from to)
  (if (= (+ from 1) to) from (let ((middle (quotient (+ from to) 2))) (cons (bush from middle) (bush middle to)))))

(define (same-fringe a b)
  (let ((a (leaves a)) (b (leaves b)))
    (let next ((count 0))
      (let* ((x (a)) (y (b)))
        (cond ((not (eqv? x y)) #f) ((eq? x 'done) count) (else (next (+ count 1))))))))

(do ((round 0 (+ round 1)) (total 0 (+ total (same-fringe (comb 0 1000) (bush 0 1000)))))
    ((= round scale) (write total) (newline)))
(write (length (comb 0 20000)))
(newline)
