;;; Lists, numbers and the other data.

;; A call of one of these compiles to instructions. The definitions are for their use as values.
(define-syntax %open-coded
  (syntax-rules ()
    ((_ formals name ...) (begin (define (name . formals) (name . formals)) ...))))

(%open-coded (x) not null? pair? char? number? vector? string? symbol? bytevector? port? ephemeron? eof-object?
             zero? positive? negative? vector-length string-length
             car cdr caar cadr cdar cddr caaar caadr cadar caddr cdaar cdadr cddar cdddr
             caaaar caaadr caadar caaddr cadaar cadadr caddar cadddr
             cdaaar cdaadr cdadar cdaddr cddaar cddadr cdddar cddddr)
(%open-coded (x y) cons set-car! set-cdr! eq? eqv? quotient remainder modulo
             vector-ref string-ref bytevector-u8-ref)
(%open-coded (x y z) vector-set! bytevector-u8-set!)

(define (boolean? x) (or (eq? x #t) (eq? x #f)))

(define (%all-same? who kind? expected items)
  (for-each (lambda (x) (unless (kind? x) (%wrong who expected x))) items)
  (let next ((rest (cdr items)))
    (or (null? rest) (and (eq? (car rest) (car items)) (next (cdr rest))))))

(define (boolean=? a b . rest) (%all-same? 'boolean=? boolean? "a boolean" (cons a (cons b rest))))
(define (symbol=? a b . rest) (%all-same? 'symbol=? symbol? "a symbol" (cons a (cons b rest))))

;;; Lists. Only list-set! may change a pair, or every program would lose its read-only fields.

(define (make-list count . fill)
  (unless (and (exact-integer? count) (>= count 0)) (%wrong 'make-list "a length" count))
  (do ((count count (- count 1)) (result '() (cons (%optional fill (if #f #f)) result)))
      ((= count 0) result)))

(define (list-set! list index value) (set-car! (list-tail list index) value))

(define (member x list . same?)
  (if (null? same?)
      (%member x list)
      (let next ((rest list))
        (cond ((null? rest) #f) (((car same?) x (car rest)) rest) (else (next (cdr rest)))))))

(define (assoc x list . same?)
  (if (null? same?)
      (%assoc x list)
      (let ((found (member x list (lambda (x entry) ((car same?) x (car entry))))))
        (and found (car found)))))

;; map recurses for this many calls, which is fastest. It gathers the rest in reverse, in constant depth. Neither
;; way changes a pair, so a continuation can return into it twice.
(define-syntax %map-depth (syntax-rules () ((_) 100000)))

(define-syntax %map (syntax-rules () ((_ f list) (%map-one f list (%map-depth)))))

;; It takes two elements in each call, which pays for the count.
(define (%map-one f list depth)
  (define-syntax end (syntax-rules () ((_ rest) (if (null? rest) '() (%wrong 'map "a list" rest)))))
  (if (pair? list)
      (let* ((first (f (car list))) (rest (cdr list)))
        (cons first
              (if (pair? rest)
                  (let ((second (f (car rest))))
                    (cons second (if (eq? depth 0) (%map-long f (cdr rest)) (%map-one f (cdr rest) (- depth 1)))))
                  (end rest))))
      (end list)))

(define (%map-long f list)
  (unless (list? list) (%wrong 'map "a list" list))
  (do ((list list (cdr list)) (results '() (cons (f (car list)) results)))
      ((null? list) (reverse results))))

(define (%map-two f a b depth)
  (cond ((not (and (pair? a) (pair? b))) (%all-pairs? 'map (list a b)) '())
        ((eq? depth 0)
         (%check-finite (list a b))
         (let next ((a a) (b b) (results '()))
           (if (and (pair? a) (pair? b))
               (let ((results (cons (f (car a) (car b)) results))) (next (cdr a) (cdr b) results))
               (begin (%all-pairs? 'map (list a b)) (reverse results)))))
        (else (let ((first (f (car a) (car b)))) (cons first (%map-two f (cdr a) (cdr b) (- depth 1)))))))

(define (%check-finite lists)
  (unless (memq #t (%map list? lists)) (%wrong 'map "a list" (car lists))))

(define (%all-pairs? who lists)
  (cond ((null? lists) #t)
        ((pair? (car lists)) (%all-pairs? who (cdr lists)))
        ((null? (car lists)) #f)
        (else (%wrong who "a list" (car lists)))))

(define (map f list . more)
  (cond ((null? more) (%map f list))
        ((null? (cdr more)) (%map-two f list (car more) (%map-depth)))
        (else (let next ((lists (cons list more)) (results '()) (count 0))
                (when (eq? count (%map-depth)) (%check-finite lists))
                (if (%all-pairs? 'map lists)
                    (let ((results (cons (apply f (%map car lists)) results)))
                      (next (%map cdr lists) results (+ count 1)))
                    (reverse results))))))

(define (for-each f list . more)
  (if (null? more)
      (let next ((rest list))
        (cond ((pair? rest) (f (car rest)) (next (cdr rest)))
              ((not (null? rest)) (%wrong 'for-each "a list" rest))))
      (let next ((lists (cons list more)))
        (when (%all-pairs? 'for-each lists)
          (apply f (%map car lists))
          (next (%map cdr lists))))))

;;; Vectors and strings

(define (vector-map f v . more) (list->vector (apply map f (%map vector->list (cons v more)))))
(define (string-map f s . more) (list->string (apply map f (%map string->list (cons s more)))))

(define (%for-each-index f size ref first more)
  (do ((end (apply min (size first) (%map size more))) (i 0 (+ i 1)))
      ((= i end))
    (if (null? more)
        (f (ref first i))
        (apply f (ref first i) (%map (lambda (other) (ref other i)) more)))))

(define (vector-for-each f v . more) (%for-each-index f vector-length vector-ref v more))
(define (string-for-each f s . more) (%for-each-index f string-length string-ref s more))
(define (string->vector s . range) (list->vector (apply string->list s range)))
(define (vector->string v . range) (list->string (apply vector->list v range)))

;;; Numbers

(define (complex? x) (number? x))
(define (real? x) (number? x))
(define (rational? x) (and (number? x) (finite? x)))
(define (inexact? x) (not (exact? x)))
(define (infinite? x) (not (or (finite? x) (nan? x))))
(define (exact->inexact x) (inexact x))
(define (inexact->exact x) (exact x))
(define (square x) (* x x))

(define (truncate-quotient a b) (quotient a b))
(define (truncate-remainder a b) (remainder a b))
(define (truncate/ a b) (values (quotient a b) (remainder a b)))
(define (floor-remainder a b) (modulo a b))
(define (floor-quotient a b) (- (quotient a b) (if (= (modulo a b) (remainder a b)) 0 1)))
(define (floor/ a b) (values (floor-quotient a b) (modulo a b)))

(define (%fold f result list) (if (null? list) result (%fold f (f result (car list)) (cdr list))))
(define (%gcd a b) (if (= b 0) (abs (+ a b)) (%gcd b (remainder a b))))
(define (gcd . numbers) (%fold %gcd 0 numbers))
(define (lcm . numbers)
  (%fold (lambda (a b) (if (or (= a 0) (= b 0)) (* a b) (abs (* a (quotient b (%gcd a b)))))) 1 numbers))

(define (exact-integer-sqrt n)
  (unless (and (exact-integer? n) (>= n 0)) (%wrong 'exact-integer-sqrt "a natural number" n))
  (let* ((guess (min (exact (floor (sqrt n))) 2147483647))
         (root (if (> (square guess) n) (- guess 1) guess)))
    (values root (- n (square root)))))

(define (denominator x)
  (unless (rational? x) (%wrong 'denominator "a rational number" x))
  (do ((x x (* x 2)) (scale (if (exact? x) 1 1.0) (* scale 2)))
      ((integer? x) scale)))

(define (numerator x) (* x (denominator x)))

(define (rationalize x tolerance)
  (define (simplest low high)
    (let ((whole (floor low)))
      (cond ((= whole low) whole)
            ((< whole (floor high)) (+ whole 1))
            (else (+ whole (/ (simplest (/ (- high whole)) (/ (- low whole)))))))))
  (let ((low (- x (abs tolerance))) (high (+ x (abs tolerance))))
    (cond ((> low 0) (simplest low high))
          ((< high 0) (- (simplest (- high) (- low))))
          (else (if (exact? low) 0 0.0)))))

(define (%no-complex . arguments) (error "complex numbers are not supported"))
(define (make-rectangular x y) (if (eq? y 0) x (%no-complex)))
(define make-polar make-rectangular)
(define (real-part x) (* x 1))
(define (imag-part x) (if (number? x) 0 (%wrong 'imag-part "a number" x)))
(define (magnitude x) (abs x))
(define (angle x) (if (< x 0) (acos -1) 0))
