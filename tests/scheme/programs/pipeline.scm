;;; Threads: two producers and two consumers of lists, through a bounded queue.
(import (scheme base) (scheme write) (scheme process-context) (srfi 18))

(define scale (if (pair? (cdr (command-line))) (string->number (cadr (command-line))) 1))

(define lock (make-mutex))
(define changed (make-condition-variable))
(define queue '())

(define (when-ready ready? action)
  (mutex-lock! lock)
  (cond ((ready?) (let ((result (action)))
                    (condition-variable-broadcast! changed)
                    (mutex-unlock! lock)
                    result))
        (else (mutex-unlock! lock changed) (when-ready ready? action))))

(define (put! item)
  (when-ready (lambda () (< (length queue) 32)) (lambda () (set! queue (append queue (list item))))))

(define (take!)
  (when-ready (lambda () (pair? queue)) (lambda () (let ((item (car queue))) (set! queue (cdr queue)) item))))

(define items (* 200 scale))
(define (range from count) (if (= count 0) '() (cons from (range (+ from 1) (- count 1)))))
(define (produce) (do ((i 0 (+ i 1))) ((= i items) 0) (put! (range i 50))))
(define (consume) (do ((i 0 (+ i 1)) (sum 0 (apply + sum (map square (take!))))) ((= i items) sum)))

(define (start thunk) (thread-start! (make-thread thunk)))
(write (apply + (map thread-join! (map start (list produce consume produce consume)))))
(newline)
