;;; Threads that share nothing. A second argument says how many there are; each does the same work.
(import (scheme base) (scheme write) (scheme process-context) (srfi 18))

(define scale (if (pair? (cdr (command-line))) (string->number (cadr (command-line))) 1))

(define threads (if (> (length (command-line)) 2) (string->number (list-ref (command-line) 2)) 3))

(define (insert tree key)
  (cond ((not tree) (vector key #f #f))
        ((< key (vector-ref tree 0)) (vector (vector-ref tree 0) (insert (vector-ref tree 1) key) (vector-ref tree 2)))
        (else (vector (vector-ref tree 0) (vector-ref tree 1) (insert (vector-ref tree 2) key)))))

(define (height tree)
  (if tree (+ 1 (max (height (vector-ref tree 1)) (height (vector-ref tree 2)))) 0))

(define (work)
  (do ((round 0 (+ round 1))
       (sum 0 (do ((i 0 (+ i 1)) (tree #f (insert tree (modulo (* (+ i round) 7919) 1009))))
                  ((= i 300) (+ sum (height tree))))))
      ((= round (* 6 scale)) sum)))

(write (map thread-join! (map (lambda (thunk) (thread-start! (make-thread thunk))) (make-list threads work))))
(newline)
