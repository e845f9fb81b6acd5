;;; What the other files here include. A failure prints the expression, and the status is then 1.
(define failures 0)

(define (compare source expected found)
  (unless (equal? expected found)
    (set! failures (+ failures 1))
    (for-each display (list "FAILED: " source "\n  expected " expected ", but got " found "\n"))))

(define-syntax check
  (syntax-rules ()
    ((_ expected expression)
     (compare 'expression 'expected
              (guard (e ((error-object? e) (cons (error-object-message e) (error-object-irritants e)))) expression)))))

(define-syntax check-error
  (syntax-rules ()
    ((_ expression) (compare 'expression 'an-error (guard (e ((error-object? e) 'an-error)) expression)))))

(define (written x) (let ((port (open-output-string))) (write x port) (get-output-string port)))
(define (parsed text) (read (open-input-string text)))
(define (finish) (exit (= failures 0)))
