;;; Symbolic derivatives of a polynomial expression.
(import (scheme base) (scheme write) (scheme process-context) (scheme cxr))

(define scale (if (pair? (cdr (command-line))) (string->number (cadr (command-line))) 1))

(define (sum a b) (cond ((eqv? a 0) b) ((eqv? b 0) a) (else (list '+ a b))))
(define (product a b) (cond ((or (eqv? a 0) (eqv? b 0)) 0) ((eqv? a 1) b) ((eqv? b 1) a) (else (list '* a b))))

(define (derive e)
  (cond ((not (pair? e)) (if (eq? e 'x) 1 0))
        ((eq? (car e) '+) (sum (derive (cadr e)) (derive (caddr e))))
        (else (sum (product (derive (cadr e)) (caddr e)) (product (cadr e) (derive (caddr e)))))))

(define (evaluate e x)
  (cond ((number? e) e)
        ((symbol? e) x)
        (else (apply (if (eq? (car e) '+) + *) (map (lambda (part) (evaluate part x)) (cdr e))))))

(define (polynomial degree)
  (if (= degree 0) 1 `(* (+ x ,degree) ,(polynomial (- degree 1)))))

(do ((round 0 (+ round 1)) (last #f (derive (derive (derive (polynomial 8))))))
    ((= round (* 40 scale)) (write (evaluate last 2)) (newline)))
