;;; A mutable hash table of strings, with flonums for values.
(import (scheme base) (scheme write) (scheme process-context))

(define scale (if (pair? (cdr (command-line))) (string->number (cadr (command-line))) 1))

(define table (make-vector 509 '()))

(define (hash text)
  (do ((i 0 (+ i 1)) (h 7 (modulo (+ (* h 33) (char->integer (string-ref text i))) 509)))
      ((= i (string-length text)) h)))

(define (add! key amount)
  (let* ((at (hash key)) (entry (assoc key (vector-ref table at))))
    (if entry
        (set-cdr! entry (+ (cdr entry) amount))
        (vector-set! table at (cons (cons key amount) (vector-ref table at))))))

(do ((i 0 (+ i 1))) ((= i (* 5000 scale)))
  (add! (string-append "key-" (number->string (modulo (* i 7919) 1021))) (* 0.5 (modulo i 9))))

(let ((total 0) (keys 0))
  (vector-for-each (lambda (bucket)
                     (for-each (lambda (entry) (set! keys (+ keys 1)) (set! total (+ total (cdr entry)))) bucket))
                   table)
  (write (list keys total))
  (newline))
